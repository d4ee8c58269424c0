"""The same problems solved with other packages, each as well as we know how."""
