"""The arguments and results of torch's operations. Its own pytrees would double the tests' time."""


def mapped(function, tree):
    if type(tree) in (tuple, list):
        return type(tree)([mapped(function, item) for item in tree])
    if type(tree) is dict:
        return {name: mapped(function, item) for name, item in tree.items()}
    return function(tree)


def leaves(tree):
    found = []
    mapped(found.append, tree)
    return found
