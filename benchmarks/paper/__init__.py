"""The experiments of Zhao et al. 2016, as tables and plots."""
