name: Error or crash
description: The command fails, or refuses data that should be usable.
labels: [bug]
body:
  - type: markdown
    attributes:
      value: Issues are public. Do not attach scans, and remove participant identifiers and dates.
  - type: textarea
    id: problem
    attributes:
      label: What happened, and what did you expect?
    validations:
      required: true
  - type: textarea
    id: command
    attributes:
      label: Command and messages
      description: Give the full command, and the end of its log in OUTPUT_DIR/logs.
      render: text
    validations:
      required: true
  - type: textarea
    id: inputs
    attributes:
      label: Inputs
      description: Give the output of the same command with --dry-run, for one participant.
      render: text
  - type: input
    id: version
    attributes:
      label: Version and installation
      description: Give the output of hippo-bids --version, and say whether you use pip, Docker or Apptainer.
    validations:
      required: true
