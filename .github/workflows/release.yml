name: Release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  wheel:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Check that the tag names the package's version
        run: |
          version=$(python -c 'import hippo_bids; print(hippo_bids.__version__)')
          if [ "$GITHUB_REF_NAME" != "v$version" ]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but the package's version is $version."
            exit 1
          fi
      - name: Build the source archive, and the wheel from it
        run: |
          python -m pip install --constraint requirements.lock build
          python -m build
      - name: Install the wheel and run both levels outside the checkout
        working-directory: ${{ runner.temp }}
        run: |
          python -m venv installed
          installed/bin/pip install --constraint "$GITHUB_WORKSPACE/requirements.lock" \
            "$GITHUB_WORKSPACE"/dist/*.whl
          installed/bin/hippo-bids-demo demo-output
      - uses: actions/upload-artifact@v4
        with:
          name: python-packages
          path: dist/
          if-no-files-found: error
  image:
    needs: wheel
    runs-on: ubuntu-22.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build the image and run both levels in it
        run: make container ENGINE=docker
        env:
          SOURCE: ${{ github.server_url }}/${{ github.repository }}
      - name: Save the image
        run: docker save --output "hippo-bids-${GITHUB_REF_NAME#v}.tar" "hippo-bids:${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: image
          path: hippo-bids-*.tar
          if-no-files-found: error
