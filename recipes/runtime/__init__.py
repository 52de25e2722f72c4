"""What every run needs: its folder, its settings, its devices, and objects built from its config."""
