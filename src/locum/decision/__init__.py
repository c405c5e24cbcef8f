"""The maths of decisions: net benefit, the value of information, sensitivity and regret."""
