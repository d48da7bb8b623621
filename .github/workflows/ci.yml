name: ci
on: [push, pull_request]
permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The oldest and the newest that get wheels. The last in the list becomes python3.
          python-version: |
            3.10
            3.14
            3.12
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/run
