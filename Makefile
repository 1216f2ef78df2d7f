PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo docs pictures test test-all test-lowest test-seeds

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[petab,test]'
	touch $@

demo: install
	$(BIN)/bayesbundle fit case_studies/lynx_hare/model.toml case_studies/lynx_hare/data.csv --out results/lynx_hare

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[docs]'
	touch $@

# Open build/site/index.html.
docs: $(VENV)/docs-installed
	$(BIN)/mkdocs build --config-file .mkdocs.yml

# The tutorial's, from its own examples. It also prints the output that the tutorial quotes.
pictures: install
	$(BIN)/python -m tests.pages

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses 2 --dist worksteal --durations 10 -m 'not long'

test-all: test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m long

# With each dependency at the lowest version that pyproject.toml allows.
LOWEST := .venv-lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[petab,test]'
	$(LOWEST)/bin/pytest --numprocesses 2 --dist worksteal -m 'not long'

# Another processor rounds differently, which is as good as another seed.
SEEDS ?= 1 2 3 4 5
test-seeds: install
	for seed in $(SEEDS); do \
		TEST_SEED=$$seed PYTHONPATH=$(CURDIR)/tests/reseed $(BIN)/pytest --numprocesses 2 --dist worksteal --quiet || exit; \
	done
