PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PARALLEL := --numprocesses 2 --dist worksteal

.PHONY: install demo docs pictures lint test test-quick test-checked test-all test-lowest test-platforms test-seeds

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

# Those of the tutorial and the gallery. It also prints the output that those pages quote.
pictures: install
	$(BIN)/python -m tests.pages

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Many tests start a Python, and each would compile the package where bytecode is not kept.
test: lint test-checked
	$(BIN)/python -m compileall -q bayesbundle
	$(BIN)/pytest $(PARALLEL) --durations 10 -m 'not long'

# These take under two minutes. They cover the packages below the samplers, with some whole fits.
QUICK := native expressions ode formats data model bundle dataset likelihood verdict posterior \
	test_public.py test_stored.py
test-quick: install
	$(BIN)/pytest $(PARALLEL) --quiet -m 'not long' $(addprefix tests/,$(QUICK))

# These run on kernels that check every access to memory. Pyro's NUTS is left out: it is no kernel.
CHECKED := native/test_checked.py ode likelihood inference/test_samplers.py
test-checked: install
	$(BIN)/python -m pytest -p tests.native.checked $(PARALLEL) -m 'not long' -k 'not pyro_nuts' \
		$(addprefix tests/,$(CHECKED))

test-all: test
	$(BIN)/pytest $(PARALLEL) -m long

# With each dependency at the lowest version that pyproject.toml allows.
LOWEST := .venv-lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[petab,test]'
	$(LOWEST)/bin/pytest $(PARALLEL) -m 'not long'

# Under wine and qemu, as root on Debian 12. It installs both, and a Python for each.
PLATFORM_PYTEST := -m pytest -p no:cacheprovider -m 'not long' --durations 5
PLATFORM_TESTS := $(addprefix tests/,platforms runtime native/test_native.py native/test_archive.py \
	cli/test_fit_command.py test_stored.py)
# Each of these makes several fits or starts several Pythons, which takes minutes under qemu.
SLOW_ON_ARM := a_kill or users_bundle or closed_pipe or full_disk or the_demo or too_few_draws \
	or ctrl_c or test_a_checkpoint or test_checkpoints or one_of_two or re_exported or the_baseline
test-platforms: install
	tests/platforms/windows.sh setup
	tests/platforms/windows.sh $(PLATFORM_PYTEST) $(PLATFORM_TESTS)
	tests/platforms/arm.sh setup
	HOST_PYTHON=$(BIN)/python tests/platforms/arm.sh kernels
	tests/platforms/arm.sh $(PLATFORM_PYTEST) $(PLATFORM_TESTS) -k 'not ($(SLOW_ON_ARM))'
	tests/platforms/arm.sh $(PLATFORM_PYTEST) -p tests.platforms.mach_o tests/platforms

# Another processor rounds differently, which is as good as another seed.
SEEDS ?= 1 2 3 4 5
test-seeds: install
	for seed in $(SEEDS); do \
		TEST_SEED=$$seed PYTHONPATH=$(CURDIR)/tests/reseed $(BIN)/pytest $(PARALLEL) --quiet || exit; \
	done
