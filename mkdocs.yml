site_name: nsfd
site_description: Positive, conservative time-stepping for compartment models
use_directory_urls: false  # so that site/index.html opens without a server
strict: true
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: results/*/timing.md

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet, so Pygments colours the code instead
extra_css: [manual.css]
markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false}
  - toc: {permalink: true}

nav:
  - Home: README.md
  - Tutorials:
      - For modellers: tutorial.md
      - For numerical analysts: tutorial-analyst.md
  - Guides:
      - What an NSFD scheme is: nsfd.md
      - Write a model:
          - Flows and equations: models.md
          - Ages, patches and space: strata.md
          - Dates, series and events: events.md
          - Delays: delays.md
          - Fractional order: fractional.md
          - SBML files: sbml.md
      - Run it:
          - Solve: solving.md
          - Accuracy: accuracy.md
          - Sweep parameters: sweeps.md
      - Fit and forecast:
          - Fit to data: fitting.md
          - Data files: data.md
          - Forecast: forecasts.md
      - Analyse it:
          - R0, equilibria, bifurcations: analyse.md
          - Global stability: global-stability.md
      - Work with schemes:
          - Derive: derive.md
          - Audit: audit.md
          - Compare: compare.md
          - Schemes for PDEs: pdes.md
      - Reproduce the papers: reproduce.md
      - Change the project: development.md
  - Reference:
      - File formats: reference/formats.md
      - Commands: reference/commands.md
      - JSON keys: reference/json.md
      - Python API: reference/python.md
      - Limits: reference/limits.md
      - Glossary: reference/glossary.md
  - Results:
      - The five papers:
          - Scoreboard: results/README.md
          - Chapwanya and others: results/chapwanya/README.md
          - Conte and others: results/conte/README.md
          - González-Parra and others: results/gonzalez_parra/README.md
          - Mehdizadeh Khalsaraei and others: results/khalsaraei/README.md
          - Mickens and Washington: results/mickens_washington/README.md
      - Benchmark: results/benchmark/README.md
