name: Request or question
description: Suggest a method or an input format, or point out something unclear in the manual.
body:
  - type: textarea
    id: need
    attributes:
      label: What are you trying to do?
      description: Describe the study and its data, or name the page of the manual.
    validations:
      required: true
  - type: textarea
    id: sources
    attributes:
      label: Publications and public data
      description: For a new method, name its paper and any openly licensed data on which to test it.
