site_name: jchb
site_description: Monte Carlo with complex weights in JAX
site_dir: build/site
hooks: [tools/manual.py]
watch: [README.md, CHANGELOG.md, notebooks, jchb]
extra_css: [assets/manual.css]

theme:
  name: material
  font: false  # the site asks no other host for anything
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy, search.highlight]
  icon:
    logo: material/sigma

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-.,:()=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/docstrings.py]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            show_root_heading: true
            show_if_no_docstring: true
            show_bases: false
            show_source: false
            show_attribute_values: false
            separate_signature: true
            members: false
            members_order: source
            inherited_members: true

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/index.md
      - 1. A first run: tutorials/1-first-run.md
      - 2. Your own action: tutorials/2-your-own-action.md
      - 3. The Bose gas: tutorials/3-bose-gas.md
      - 4. Derivatives: tutorials/4-derivatives.md
      - 5. Positive representations: tutorials/5-representations.md
      - 6. Composing samplers: tutorials/6-composing.md
      - 7. Real time: tutorials/7-real-time.md
      - 8. QCD at finite density: tutorials/8-qcd-at-finite-density.md
      - 9. Doped fermions: tutorials/9-doped-fermions.md
      - 10. Zeros and exponents: tutorials/10-zeros-and-exponents.md
  - How to:
      - how-to/install.md
      - how-to/solve.md
      - how-to/verdict.md
      - Define a model:
          - how-to/write-an-action.md
          - how-to/spaces.md
          - how-to/disorder.md
          - how-to/zeros.md
          - how-to/nonlocal.md
          - how-to/oscillating.md
          - how-to/gauge-fields.md
          - how-to/fermions.md
      - Sample it:
          - how-to/choose-a-method.md
          - how-to/cooling.md
          - how-to/raise-the-phase.md
          - how-to/kernels.md
          - how-to/phases.md
          - how-to/trajectories.md
          - how-to/long-runs.md
          - how-to/command.md
      - Use the results:
          - how-to/results.md
          - how-to/derivatives.md
          - how-to/free-energies.md
      - Build your own:
          - how-to/own-loop.md
          - how-to/own-sampler.md
          - how-to/representations.md
  - Methods:
      - methods/heat-bath.md
      - methods/representations.md
      - methods/langevin.md
      - methods/reweighting.md
      - methods/hmc.md
      - methods/tempering.md
      - methods/groups.md
      - methods/fermions.md
      - methods/free-energies.md
      - methods/errors.md
      - methods/verdict.md
      - methods/solve.md
  - Reference:
      - reference/models.md
      - API:
          - reference/api/index.md
          - reference/api/models.md
          - reference/api/samplers.md
          - reference/api/runs.md
          - reference/api/studies.md
          - reference/api/spaces.md
          - reference/api/gauge.md
          - reference/api/fermions.md
          - reference/api/sampler-parts.md
          - reference/api/exact.md
          - reference/api/representations.md
          - reference/api/lattice.md
          - reference/api/plot.md
      - reference/command.md
      - reference/functions.md
      - reference/checks.md
      - reference/limits.md
      - reference/files.md
      - What was measured:
          - reference/measured/index.md
          - reference/measured/speed.md
          - reference/measured/solve.md
          - reference/measured/calibration.md
          - reference/measured/reach.md
          - reference/measured/gauge.md
          - reference/measured/fermions.md
          - reference/measured/kernels.md
          - reference/measured/composed.md
          - reference/measured/free-energies.md
          - reference/measured/paper.md
  - Changes: changelog.md
  - Contributing: contributing.md
