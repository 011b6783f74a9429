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
      - docs/installing.md
      - docs/concepts.md
  - Guides:
      - 1. Ask about documents: docs/questions.md
      - 2. Write a scaffold: docs/first-scaffold.md
      - 3. Decorate your loop: docs/own-loops.md
      - 4. Give an agent tools: docs/agents.md
      - 5. See what happened: docs/viewing.md
      - 6. Measure and improve:
          - docs/evaluation.md
          - docs/improving.md
      - 7. Deploy:
          - docs/serving.md
          - docs/deploying.md
  - Background:
      - docs/recipes.md
      - docs/examples.md
      - docs/coming-from.md
      - docs/comparison.md
      - docs/performance.md
      - docs/upgrading.md
  - Scaffolds:
      - docs/calls.md
      - docs/limits.md
      - docs/metered.md
      - docs/scaffolds.md
  - Agents:
      - docs/tools.md
      - docs/conversations.md
      - docs/workspace.md
      - docs/code-agent.md
  - Documents:
      - docs/documents.md
      - docs/formats.md
      - docs/document-qa.md
  - Models:
      - docs/models.md
      - docs/hosted.md
      - docs/billing.md
      - docs/local.md
      - docs/local-engine.md
  - Runs:
      - docs/journal.md
      - docs/replay.md
      - docs/runs.md
      - docs/pausing.md
      - docs/many-roots.md
      - docs/postgres.md
  - Inspecting:
      - docs/viewer.md
      - docs/events.md
      - docs/tracing.md
      - docs/journal-format.md
  - Scores:
      - docs/scoring.md
      - docs/exporting.md
      - docs/training.md
  - The paper:
      - docs/paper.md
      - docs/sat.md
      - docs/puzzles.md
      - docs/go.md
  - Names and flags:
      - docs/reference.md
      - docs/command-line.md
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
      - docs/extending.md
      - docs/architecture.md
      - CONTRIBUTING.md
