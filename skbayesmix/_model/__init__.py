"""What is fitted: the families of the components, the model of the weights, and their sum."""
