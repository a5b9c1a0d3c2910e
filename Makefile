# Every target sets up what it needs, in a virtual environment inside the checkout.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint docs pictures wheel oldest plain

demo: .venv/.runtime
	$(BIN)/wassprop demo

test: .venv/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy wassprop_gym envs benchmarks examples
	$(BIN)/lint-imports

# The manual as a site, in build/site. Any warning fails it; `make test` runs its code.
docs: .venv/.dev
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site

pictures: .venv/.dev
	$(BIN)/python docs/pictures/idea.py
	$(BIN)/python examples/animation.py
	WASSPROP_REDRAW=1 $(BIN)/python -m pytest -q tests/manual/test_docs.py -k "blocks and tutorials"

wheel: .venv/.runtime
	bash .ci/wheel

oldest: .venv/.runtime
	bash .ci/oldest

plain: .venv/.runtime
	$(BIN)/python .ci/plain.py

.venv/.runtime: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

# auto_LiRPA pins an old PyTorch, and Safety-Gymnasium an old Gymnasium and MuJoCo, so they come
# without their dependencies.
.venv/.dev: .venv/.runtime
	$(INSTALL) -e ".[dev]"
	$(INSTALL) --no-deps auto_LiRPA==0.3 appdirs tqdm safety-gymnasium xmltodict
	touch $@
