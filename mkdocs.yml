# `make docs` builds the site. scripts/site_pages.py adds the navigation and the generated pages.
site_name: hippo-bids
site_dir: build/site
strict: true
# The site can be read from disk, without a server.
use_directory_urls: false
hooks: [scripts/site_pages.py]
theme:
  name: readthedocs
  # It would be loaded from the network. Pygments colours the code instead.
  highlightjs: false
  navigation_depth: 2
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
