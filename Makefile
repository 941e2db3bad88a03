BIN := .venv/bin
INSTALLED := .venv/.installed
RUNNABLE := .venv/.runnable

DATA := $(or $(MORTALITY_PPL_DATA),../shared/data)
NO_MANUALS := --ignore tests/test_docs.py --ignore tests/promises/test_manual.py

.PHONY: install test test-slow lint demo docs check-install check-oldest check-manual check-release check-notebooks guides notebooks reproduce benchmarks

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup $(NO_MANUALS) -m "not slow"

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup $(NO_MANUALS) -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: $(RUNNABLE)
	@$(BIN)/mortality-ppl demo --out demo

docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

check-install: $(INSTALLED)
	sh scripts/check-install.sh

check-oldest: $(INSTALLED)
	sh scripts/check-oldest.sh

check-manual: $(INSTALLED)
	$(BIN)/pytest -n 2 tests/test_docs.py

check-release: $(INSTALLED)
	$(BIN)/pytest -n 2 tests/promises/test_manual.py

check-notebooks: $(INSTALLED)
	MORTALITY_PPL_DATA= MORTALITY_PPL_DRAWS=50 $(BIN)/jupyter execute notebooks/*.ipynb

guides: $(INSTALLED)
	$(BIN)/python scripts/refresh_guides.py

notebooks: $(INSTALLED)
	MORTALITY_PPL_DATA=$(abspath $(DATA)) $(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python scripts/tidy_notebooks.py notebooks/*.ipynb

reproduce: $(INSTALLED)
	$(BIN)/python -m benchmarks.reproduction docs/reproduction.md

benchmarks: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt aggregate lifelib modelx
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps pymort
	$(BIN)/python -m benchmarks.page $(ONLY)

$(INSTALLED): pyproject.toml constraints.txt
	@sh scripts/install.sh
	@touch $@ $(RUNNABLE)

$(RUNNABLE): pyproject.toml constraints.txt
	@sh scripts/install.sh .
	@touch $@
