"""The three policies of Jerg and Junge. They differ only in their tables: the device reports every event."""

from lazyloop_shared.policies.policy import Look, Policy, Recipe

# The colours are Okabe and Ito's, which the colour-blind can tell apart.
ORDINARY = Policy("ordinary", Recipe("ordinary", "ignored"), Look("#d55e00", "o", "-"))
HEURISTIC = Policy("heuristic", Recipe("heuristic", "guessed"), Look("#cc79a7", "s", (0, (5, 1.5, 1, 1.5))))
LAZY = Policy("lazy", Recipe("lazy", "counted"), Look("#0072b2", "D", (0, (5, 1.5))))
