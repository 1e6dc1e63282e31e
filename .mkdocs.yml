site_name: statsmodels_msm
theme:
  name: readthedocs
  highlightjs: false
validation:
  links:
    anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - glossary.md
  - data.md
  - hazards.md
  - smoothing.md
  - random-effects.md
  - frailty.md
  - background.md
  - registers.md
  - surveys.md
  - hidden-states.md
  - inference.md
  - prediction.md
  - checking.md
  - troubleshooting.md
  - ageing-study.md
  - from-msm.md
  - method.md
  - validation.md
  - performance.md
  - reference.md
  - upgrading.md
  - file-format.md
  - contributing.md
