"""Judge a set-up against its precise model. All here only reads, and changes no result.

`comparison.py` compares, `verdicts.py` judges, and `remedies.py` advises. The rest choose where and
when: a running simulation's `audit` and `census`, and whole `frames` for `check` and `calibrate`.
"""
