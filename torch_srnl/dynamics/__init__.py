"""The samplers' steps as functions of tensors."""
