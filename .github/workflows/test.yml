# The quick tests and the conformance suite, on the three systems. See docs/places.md.
name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        node: [20, 24]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - name: Keep line ends as they are
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # Some tests build the earlier releases.
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - name: Install the programs that some tests use
        if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install -y acl attr mercurial squashfs-tools
      - id: install
        run: npm ci
      # A test that this system cannot run is listed as skipped, with what it needs.
      - run: npm test
      - name: Conformance
        if: ${{ !cancelled() && steps.install.outcome == 'success' && runner.os != 'Linux' }}
        run: npm run conformance -- local test-runner build loading
      - name: Conformance, as root for the cases that mount
        if: ${{ !cancelled() && steps.install.outcome == 'success' && runner.os == 'Linux' }}
        run: sudo env "PATH=$PATH" CI=true npm run conformance -- local test-runner build loading
