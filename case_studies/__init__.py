"""Worked examples. Run one from the checkout's root: python -m case_studies.NAME"""
