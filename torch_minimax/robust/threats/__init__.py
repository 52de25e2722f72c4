"""What an attacker may do to the inputs."""
