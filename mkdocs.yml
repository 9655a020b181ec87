site_name: mixqr
theme: readthedocs
use_directory_urls: false
exclude_docs: |
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            inherited_members: true
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Worked analyses:
      - worked-trial.md
      - panels.md
      - growth-chart.md
  - Models:
      - formulas.md
      - choosing.md
      - responses.md
      - penalties.md
      - standard-errors.md
      - sampling.md
  - After the fit:
      - prediction.md
      - testing-effects.md
      - plots-and-export.md
      - saved-fits.md
  - Look up:
      - notes.md
      - coming-from.md
      - api.md
      - accuracy.md
  - Inside:
      - methods.md
      - papers.md
      - writing-a-plugin.md
      - api-plugins.md
