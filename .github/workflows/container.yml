name: Container
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  image:
    # Later runners forbid the user namespaces that Apptainer needs, unless a profile allows them.
    runs-on: ubuntu-22.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build the image and run both levels in it
        run: make container ENGINE=docker
        env:
          SOURCE: ${{ github.server_url }}/${{ github.repository }}
      - name: Install Apptainer
        run: |
          sudo add-apt-repository --yes ppa:apptainer/ppa
          sudo apt-get install --yes apptainer
      - name: Convert the image and run both levels in it
        run: |
          docker save --output hippo-bids.tar hippo-bids:latest
          apptainer build hippo-bids.sif docker-archive:hippo-bids.tar
          ENGINE=apptainer IMAGE=hippo-bids.sif scripts/container check
