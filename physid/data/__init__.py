"""Records, file readers, excitation signals and differentiation."""
