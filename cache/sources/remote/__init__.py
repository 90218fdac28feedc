"""What all services over HTTP share: requests, proof of completeness, and push-down."""
