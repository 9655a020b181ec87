site_name: mixqr
theme: readthedocs
use_directory_urls: false
exclude_docs: |
  __pycache__/
markdown_extensions:
  - tables
  - pymdownx.superfences
nav:
  - index.md
  - tutorial.md
  - Models:
      - formulas.md
      - data.md
      - choosing.md
      - flexible.md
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
      - journal-tables.md
      - saved-fits.md
  - Look up:
      - coming-from.md
      - command-line.md
      - reference.md
      - limits.md
      - benchmarks.md
  - Inside:
      - methods.md
      - architecture.md
      - writing-a-plugin.md
  - Studies:
      - examples/double_penalty.md
      - examples/binary_responses.md
      - examples/quadrature_against_saem.md
      - examples/robust_counts.md
      - examples/structured_mcmc.md
