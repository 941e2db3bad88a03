site_name: mortality-ppl
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: [sample]
            heading_level: 3
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - For analysts: [guides/trust-a-fit.md, guides/add-to-the-model.md, guides/compare-models.md]
  - For demographers: [guides/forecast.md, guides/causes.md, guides/people.md, guides/populations.md]
  - For actuaries: [guides/value-a-book.md, guides/own-experience.md, guides/capital.md, guides/year-end.md]
  - Methods:
      - The models: [methods/model.md, methods/trend.md, methods/populations.md, methods/experience.md]
      - Fitting and judging: [methods/sampling.md, methods/checks.md, methods/baselines.md]
      - From rates to money: [methods/life-tables.md, methods/people.md, methods/losses.md, methods/capital.md, methods/year-end.md]
      - The record: [reproduction.md, benchmarks.md]
  - Reference:
      - Input files:
          [reference/data.md, reference/books.md, reference/assumptions.md, reference/tables.md, reference/studies.md]
      - Output: [reference/report.md, reference/saved-format.md]
      - Interfaces: [reference/commands.md, api.md, reference/pymc.md, reference/ecrp.md]
      - architecture.md
