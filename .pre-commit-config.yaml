default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: scripts/lint
        language: script
        pass_filenames: false
        always_run: true
        stages: [pre-commit]
      - id: ci
        name: tests, lint and the manual
        entry: .ci/run
        language: script
        pass_filenames: false
        always_run: true
        stages: [pre-push]
