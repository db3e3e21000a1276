"""The public functions, which `tilehdr` exports."""
