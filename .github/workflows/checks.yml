# The targets of the Makefile, for GitHub Actions. This workflow has never been run there.
name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        targets: [lint docs, test, test-slow, test-long, test-networks]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install -y cmake g++ libzmq3-dev
      - run: make ${{ matrix.targets }}
