version: "2"
run:
  tests: true
  build-tags: [vm, bench, arm_packages]
linters:
  default: standard
  enable: [errorlint, unconvert, wastedassign]
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
