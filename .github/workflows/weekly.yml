# The checks that are too slow for every push.
name: Weekly

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    timeout-minutes: ${{ matrix.minutes }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: every row
            python: "3.11"
            command: EVERY_ROW=1 scripts/test
            minutes: 180
          - name: oldest requirements
            python: "3.10"
            command: scripts/test-oldest
            minutes: 90
          - name: package
            python: "3.11"
            command: scripts/check-package scale=smoke
            minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0   # the tests run the programs of earlier releases
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.command }}
