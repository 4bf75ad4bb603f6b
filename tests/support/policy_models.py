"""Plain, slow statements of what roles and object permissions mean, and random changes to try on both."""

import copy

RANK = {"operation": 0, "task": 1, "role": 2}


class Refused(Exception):
    pass


def require(condition):
    if not condition:
        raise Refused


class RoleModel:
    """`outcomes` maps a condition's name to True, False, or None where it cannot be evaluated."""

    def __init__(self, items, default_roles):
        self.items = {item.name: (item.kind, item.when) for item in items}
        self.links = {(item.name, child) for item in items for child in item.children}
        self.fixed = set(self.items) | self.links
        self.default_roles = default_roles
        self.assigned = {}

    def add(self, item):
        require(item.name not in self.items)
        self.items[item.name] = (item.kind, item.when)
        for child in item.children:
            self.add_child(item.name, child)

    def remove(self, name):
        require(name in self.items and name not in self.fixed)
        del self.items[name]
        self.links = {link for link in self.links if name not in link}
        self.assigned = {pair: when for pair, when in self.assigned.items() if pair[1] != name}

    def add_child(self, parent, child):
        require(parent in self.items and child in self.items)
        require(RANK[self.items[parent][0]] >= RANK[self.items[child][0]])
        require(all(path[-1] != parent for path in self.paths_from([child])))
        self.links.add((parent, child))

    def remove_child(self, parent, child):
        require(parent in self.items and child in self.items and (parent, child) not in self.fixed)
        self.links.discard((parent, child))

    def assign(self, user_id, name, when):
        require(name in self.items)
        self.assigned[user_id, name] = when

    def revoke(self, user_id, name):
        require(name in self.items)
        self.assigned.pop((user_id, name), None)

    def is_role(self, name):
        return name in self.items and self.items[name][0] == "role"

    def paths_from(self, path):
        yield path
        for parent, child in self.links:
            if parent == path[-1]:
                yield from self.paths_from([*path, child])

    def distances(self, user, outcomes, if_unsure=False):
        """The length of the shortest path to each item on which every condition holds."""
        starts = [(name, None) for name in (*user.roles, *self.default_roles) if self.is_role(name)]
        starts += [(name, when) for (user_id, name), when in self.assigned.items() if user_id == user.id]
        found = {}
        for start, when in starts:
            for path in self.paths_from([start]):
                results = [outcomes[name] for name in (when, *(self.items[n][1] for n in path)) if name]
                if all(if_unsure if result is None else result for result in results):
                    found[path[-1]] = min(len(path), found.get(path[-1], len(path)))
        return found

    def holders(self, name):
        return sorted(
            {user for user, start in self.assigned if any(p[-1] == name for p in self.paths_from([start]))}
        )


class ObjectModel:
    def __init__(self, roles):
        self.roles = roles
        self.children = {None: []}
        self.labels = {}
        self.classes = {}
        self.entries = {}

    def parent(self, key):
        return next(parent for parent, children in self.children.items() if key in children)

    def lineage(self, key):
        return [] if key is None else [key, *self.lineage(self.parent(key))]

    def subtree(self, key):
        return [key, *(below for child in self.children[key] for below in self.subtree(child))]

    def add(self, key, parent, name, type, after):
        require(key not in self.labels)
        self._place(key, parent, after)
        self.children[key] = []
        self.labels[key] = (name, type)

    def move(self, key, parent, after):
        require(key in self.labels and parent not in self.subtree(key))
        self.children[self.parent(key)].remove(key)
        self._place(key, parent, after)

    def rename(self, key, name):
        require(key in self.labels)
        self.labels[key] = (name, self.labels[key][1])

    def copy(self, key, parent, keys):
        require(key in self.labels and parent in self.children)
        for old, under in [(old, self.parent(old)) for old in self.subtree(key)]:
            self.add(keys(old), parent if old == key else keys(under), *self.labels[old], None)
            for members in self.classes.values():
                members.update([keys(old)] if old in members else [])
            for (target, *rest), allow in list(self.entries.items()):
                if target == ("on", old):
                    self.entries[("on", keys(old)), *rest] = allow

    def remove(self, key):
        require(key in self.labels)
        doomed = self.subtree(key)
        self.children[self.parent(key)].remove(key)
        for gone in doomed:
            del self.children[gone], self.labels[gone]
            self.forget(("on", gone))
            for members in self.classes.values():
                members.discard(gone)

    def add_to_class(self, name, key):
        require(key in self.labels)
        self.classes.setdefault(name, set()).add(key)

    def remove_from_class(self, name, key):
        require(key in self.labels and name in self.classes)
        self.classes[name].discard(key)

    def remove_class(self, name):
        require(name in self.classes)
        del self.classes[name]
        self.forget(("on_class", name))

    def allow(self, action, **where):
        self.entries[self._slot(action, where)] = True

    def deny(self, action, **where):
        self.entries[self._slot(action, where)] = False

    def revoke(self, action, **where):
        self.entries.pop(self._slot(action, where), None)

    def forget(self, target_or_subject):
        self.entries = {slot: allow for slot, allow in self.entries.items() if target_or_subject not in slot}

    def can(self, user, action, key, outcomes):
        if key not in self.labels:
            return False
        on_tree = {("on", place): height for height, place in enumerate(self.lineage(key))}
        on_classes = {("on_class", name): 0 for name, members in self.classes.items() if key in members}
        for heights in (on_tree, on_classes):
            ranks = []
            for (target, (kind, subject), named), allow in self.entries.items():
                if target in heights and named in (action, "*"):
                    near = {user.id: 0} if kind == "user" else self.roles.distances(user, outcomes, not allow)
                    if subject in near:
                        ranks.append((heights[target], near[subject], named == "*", allow))
            if ranks:
                return min(ranks)[-1]
        return False

    def _place(self, key, parent, after):
        require(parent in self.children)
        siblings = self.children[parent]
        require(after in (None, parent) or after in siblings)
        index = len(siblings) if after is None else 0 if after == parent else siblings.index(after) + 1
        siblings.insert(index, key)

    def _slot(self, action, where):
        target, subject = where.items()
        require(target[1] in (self.labels if target[0] == "on" else self.classes))
        require(subject[0] == "user" or self.roles.is_role(subject[1]))
        return target, subject, action


def after_changes(model, part, changes):
    """Return a copy of an `ObjectModel` with all the changes made to it or its roles, or None if refused."""
    model = copy.deepcopy(model)
    try:
        for method, arguments, keywords in changes:
            getattr(model.roles if part == "rbac" else model, method)(*arguments, **keywords)
            if (part, method) == ("rbac", "remove"):
                model.forget(("role", arguments[0]))
    except Refused:
        return None
    return model
