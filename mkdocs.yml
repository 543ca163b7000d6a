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

nav:  # a page that has no label here is listed under its own title
  - Home: README.md
  - Tutorials:
      - tutorial.md
      - tutorial-analyst.md
  - Guides:
      - nsfd.md
      - Build a model:
          - models.md
          - strata.md
          - events.md
          - delays.md
          - fractional.md
          - sbml.md
      - Run it:
          - solving.md
          - accuracy.md
          - sweeps.md
      - Fit and forecast:
          - fitting.md
          - data.md
          - forecasts.md
      - Analyse it:
          - analyse.md
          - global-stability.md
      - Work with schemes:
          - derive.md
          - audit.md
          - compare.md
          - pdes.md
      - reproduce.md
      - development.md
  - Reference:
      - reference/formats.md
      - reference/commands.md
      - reference/json.md
      - reference/python.md
      - reference/limits.md
      - reference/glossary.md
  - Results:
      - The five papers:
          - Scoreboard: results/README.md
          - Chapwanya and others: results/chapwanya/README.md
          - Conte and others: results/conte/README.md
          - González-Parra and others: results/gonzalez_parra/README.md
          - Mehdizadeh Khalsaraei and others: results/khalsaraei/README.md
          - Mickens and Washington: results/mickens_washington/README.md
      - Benchmark: results/benchmark/README.md
