"""What a control engineer reads off a linear model: gains, poles, and step and frequency responses."""
