"""The Lévy hybrid with surrender: NIG rates and equity, priced by backward induction.

Equation numbers are those of "Variable annuities in a Lévy-based hybrid model with surrender risk".
"""
