"""The TemplateFlow templates of ``--output-spaces``."""
