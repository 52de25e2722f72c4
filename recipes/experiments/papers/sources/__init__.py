"""What each paper says, one file for each, in the order of the report."""

from . import best_response, coin_betting, egda, foam, no_paper, single_loop

PAPERS = tuple(each.PAPER for each in (egda, single_loop, coin_betting, best_response, foam, no_paper))
