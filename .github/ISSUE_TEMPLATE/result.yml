name: Doubtful result
description: The run finishes, but a segmentation, map, statistic or flag looks wrong.
labels: [bug]
body:
  - type: markdown
    attributes:
      value: Issues are public. Attach only figures that you may share, and no scans or identifiers.
  - type: textarea
    id: result
    attributes:
      label: Which result looks wrong, and why?
      description: Name the file or metric, its value, and what you compare it with.
    validations:
      required: true
  - type: textarea
    id: acquisition
    attributes:
      label: Acquisition and population
      description: Give the scanner, field strength, sequence and voxel size, and the age range and condition.
    validations:
      required: true
  - type: textarea
    id: command
    attributes:
      label: Command, warnings and flags
      description: Give the full command, and the warnings and flags in the report.
      render: text
    validations:
      required: true
  - type: input
    id: version
    attributes:
      label: Version
      description: Give the output of hippo-bids --version.
    validations:
      required: true
