"""What the user asks for: the state graph, hazard terms, designs and constraints."""
