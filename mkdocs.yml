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
  - For everyone: [data.md, fitting.md, report.md]
  - For Bayesian analysts: [validation.md, extending.md, pymc.md]
  - For forecasters: [forecasting.md, populations.md, life-tables.md, studies.md]
  - For actuaries: [books.md, assumptions.md, bases.md, experience.md, losses.md, insurance.md, year-end.md, ecrp.md]
  - The method: [model.md, reproduction.md, benchmarks.md]
  - Reference: [commands.md, api.md, saved-format.md, architecture.md]
