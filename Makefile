PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# Most of an install is compiling, which pip does on one core. A few packages ship files that do not compile.
COMPILE := $(BIN)/python -m compileall -qq -j0 .venv/lib 2> /dev/null || true
# The tests start many processes, and each would compile our source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run setup check test lint pytest docs bench

run: .venv/local.stamp  ## Prove a goal, solve a formula and a puzzle, and answer a question, with no key and no server
	@mkdir -p runs
	@$(BIN)/python examples/prover_verifier.py --html runs/proof.html
	@echo
	$(BIN)/scaffold sat examples/formula.cnf --html runs/formula.html
	@echo
	$(BIN)/scaffold sat examples/party.txt --html runs/party.html \
		|| echo "The puzzle in words was not solved. Its reader needs SmolLM2-135M-Instruct (270 MB) from the Hugging Face hub."
	@echo
	$(BIN)/scaffold ask "On what basis is the Work provided by the entity that grants the License?" \
		--file LICENSE --html runs/question.html \
		|| echo "The question was not answered. Its models (1.4 GB) come from the Hugging Face hub."

setup: .venv/all.stamp  ## Build .venv with every extra and the development tools

check: setup  ## ruff, mypy, and every test that needs no real model, browser, cluster or install
	@$(MAKE) --no-print-directory --jobs=2 lint pytest PYTEST_FLAGS='-m "not heavy"'

test: setup  ## ruff, mypy and the site, beside pytest
	@$(MAKE) --no-print-directory --jobs=2 lint pytest docs

lint:
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

pytest:
	$(BIN)/pytest --numprocesses=2 --dist=loadfile $(PYTEST_FLAGS)

docs: setup  ## Build the manual as a site in site/; a broken link or anchor fails
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: .venv/peers.stamp  ## Measure frames, depth and the journal, beside LangGraph, pydantic-ai and anyio
	.venv-peers/bin/python benchmarks/peers/compare.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/local.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[local]"
	@$(COMPILE)
	@touch $@

.venv/all.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[all,dev]"
	@$(COMPILE)
	@touch $@ .venv/local.stamp

# The peers are no dependencies of ours, so they get an environment of their own.
.venv/peers.stamp: pyproject.toml benchmarks/peers/requirements.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --editable . --requirement benchmarks/peers/requirements.txt
	@touch $@
