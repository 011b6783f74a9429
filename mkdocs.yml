site_name: scaffold
site_description: Recursive agents with bounded frames
site_dir: site
use_directory_urls: false
hooks: [docs/site/pages.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [docs/site/wide.css]
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # or each page would fetch fonts from Google
  icon:
    logo: material/file-tree
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light}

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub makes anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., generators]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: public
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_overloads: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

# Paths are from the repository's root. Each page under api/ is made from the docstrings of its module.
nav:
  - Home: README.md
  - Start:
      - docs/questions.md
      - docs/concepts.md
      - docs/first-scaffold.md
      - docs/own-loops.md
      - docs/recipes.md
      - docs/coming-from.md
      - docs/examples.md
  - Build:
      - docs/limits.md
      - docs/scaffolds.md
      - docs/agents.md
      - docs/workspace.md
      - docs/code-agent.md
      - docs/documents.md
      - docs/formats.md
      - docs/extending.md
  - Models:
      - docs/models.md
      - docs/hosted.md
      - docs/billing.md
      - docs/local.md
  - Run and inspect:
      - docs/journal.md
      - docs/runs.md
      - docs/pausing.md
      - docs/serving.md
      - docs/postgres.md
      - docs/deploying.md
      - docs/viewing.md
      - docs/events.md
      - docs/tracing.md
      - docs/many-roots.md
      - docs/evaluation.md
  - The paper:
      - docs/paper.md
      - docs/sat.md
      - docs/puzzles.md
      - docs/go.md
      - docs/training.md
  - Look up:
      - docs/reference.md
      - docs/command-line.md
      - docs/journal-format.md
      - docs/performance.md
  - API:
      - scaffold: api/scaffold.md
      - scaffold.bundled: api/scaffold.bundled.md
      - scaffold.tools: api/scaffold.tools.md
      - scaffold.clients: api/scaffold.clients.md
      - scaffold.events: api/scaffold.runtime.events.md
      - scaffold.evaluation: api/scaffold.evaluation.md
      - scaffold.testing: api/scaffold.testing.md
      - scaffold.extend: api/scaffold.extend.md
      - scaffold_generators: api/scaffold_generators.md
  - Work on it:
      - docs/architecture.md
      - CONTRIBUTING.md
