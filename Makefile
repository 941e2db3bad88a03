BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install test lint demo check-install

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: $(INSTALLED)
	$(BIN)/mortality-ppl demo --out demo

check-install: $(INSTALLED)
	sh scripts/check-install.sh

$(INSTALLED): pyproject.toml constraints.txt
	@sh scripts/install.sh
	@touch $@
