site_name: xr-geos
site_description: Read NASA GMAO's GEOS data in Python
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
extra_css: [wide.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/parameter_types.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: true, warn_missing_types: false }
            heading_level: 3
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_source: false
            members_order: source
nav:
  - Tutorial: index.md
  - Recipes: recipes.md
  - Get data:
      - Choose a product: products.md
      - Open quantities by name: quantities.md
      - Open a collection or files: series.md
      - Log in and read the archives: archives.md
      - Extract a table: extract.md
      - Decades at a place: long-series.md
      - A store of your own: store.md
      - Download and export: downloads.md
      - Use the Intake catalogs: catalogs.md
      - Check your installation: doctor.md
  - Work with data:
      - Stations, tracks and regions: places.md
      - Days, months and seasons: periods.md
      - Pressure levels and heights: pressure-levels.md
      - Plot: plots.md
      - Budgets: budgets.md
      - Clusters and other libraries: pangeo.md
      - Forcing for a column model: varanal.md
  - Reference:
      - Conventions: conventions.md
      - Collections:
          - collections.md
          - MERRA-2: collections/merra2.md
          - GEOS FP: collections/geos_fp.md
          - GEOS-CF v2: collections/geos_cf_v2.md
          - GEOS-CF v1: collections/geos_cf_v1.md
          - GEOS-IT: collections/geos_it.md
          - Made from MERRA-2: collections/merra2_derived.md
          - GEOS-5: collections/geos5.md
          - GEOS-3: collections/geos3.md
          - VARANAL3D: collections/varanal3d.md
      - Derived variables: collections/derived.md
      - Older products: older-products.md
      - Network: network.md
      - Variational analysis: varanal-reference.md
      - API: api.md
      - Limits and what was tried: limits.md
      - Performance: performance.md
      - Architecture: architecture.md
