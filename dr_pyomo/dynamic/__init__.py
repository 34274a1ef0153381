"""What the methods for dynamic plants share: windows, integrators and the τ statistics."""
