site_name: jaxcg
site_description: Nonlinear conjugate gradient minimisation for JAX
theme:
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - tables
  - tools.mathml:MathML
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guides:
      - minimising.md
      - least-squares.md
      - standard-errors.md
      - bounds.md
      - manifolds.md
      - multistart.md
      - derivatives.md
      - recipes.md
      - choosing.md
      - optax.md
      - scale.md
      - migrating.md
      - troubleshooting.md
  - The methods:
      - hybrids.md
      - papers.md
      - benchmarks.md
  - Examples:
      - examples/tumour_risk.md
      - examples/diffusion_map.md
      - examples/digits_softmax.md
      - examples/smooth_trend.md
      - examples/salt_and_pepper.md
      - examples/deblurring.md
      - examples/lennard_jones.md
      - examples/spin_film.md
      - examples/digits_network.md
      - examples/physics_network.md
      - examples/training_run.md
      - examples/hybrid_study.md
      - examples/tune_penalty.md
      - examples/two_processes.md
  - Reference:
      - reference.md
      - details.md
      - stopping.md
      - methods.md
      - saved-state.md
      - architecture.md
