# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.installed
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
ON_PATH = PATH="$(abspath $(BIN)):$$PATH"

.PHONY: demo test test-slow test-bayes docs notebooks gallery installs bench lint install

demo: $(READY)
	$(BIN)/bayes-psem sample examples/meadow.txt examples/meadow.csv --seed 1

test: $(READY)
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: $(READY)
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

test-bayes: $(READY)
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m bayes

docs: $(READY)
	rm -rf build/site docs/api/generated
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees --fresh-env docs build/site

notebooks: $(READY)
	$(ON_PATH) $(ONE_THREAD) python docs/run_notebooks.py

gallery: $(READY)
	$(ON_PATH) $(ONE_THREAD) python docs/run_notebooks.py --store

installs: $(READY)
	$(BIN)/python -m pip install --quiet uv
	$(ON_PATH) tests/installs.sh wheel sdist git

# Needs R with the packages that docs/performance.md lists; a case without its data or R is skipped.
bench: $(READY)
	$(BIN)/python -m pip install --quiet bambi "pathmc; python_version >= '3.12'"
	status=0; for script in slow_paths fit_speed parity_speed sample_speed rows nearest scale; do \
	  $(ONE_THREAD) $(BIN)/python benchmarks/$$script.py || status=1; done; exit $$status

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
