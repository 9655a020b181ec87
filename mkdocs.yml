site_name: mixqr
theme: readthedocs
use_directory_urls: false
exclude_docs: |
  __pycache__/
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
  - worked-trial.md
  - worked-panel.md
  - Models:
      - formulas.md
      - data.md
      - choosing.md
      - flexible.md
      - smooths.md
      - scale.md
      - censoring.md
      - intervals.md
      - panels.md
      - notes.md
      - penalties.md
      - monte-carlo-em.md
      - bayesian.md
  - After the fit:
      - prediction.md
      - ranges.md
      - growth-chart.md
      - testing-effects.md
      - plots-and-export.md
      - saved-fits.md
  - Look up:
      - coming-from.md
      - command-line.md
      - reference.md
      - api.md
      - limits.md
      - benchmarks.md
  - Inside:
      - methods.md
      - architecture.md
      - writing-a-plugin.md
      - api-plugins.md
  - Studies:
      - examples/double_penalty.md
      - examples/binary_responses.md
      - examples/quadrature_against_saem.md
      - examples/robust_counts.md
      - examples/structured_mcmc.md
