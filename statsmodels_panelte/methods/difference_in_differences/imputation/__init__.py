"""The imputation estimator of Borusyak, Jaravel and Spiess (2024)."""
