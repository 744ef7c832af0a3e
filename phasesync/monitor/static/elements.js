// Putting things on the page. Names come from plants, so they are only ever set as text.

export const element = (id) => document.getElementById(id);

export function create(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Text that is set again loses its selection, and a screen reader repeats it.
export function say(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

const builtFrom = new WeakMap();

// One child for each item. Those of unchanged items stay, with their focus and selection.
export function fill(parent, items, build) {
  const keys = items.map((item) => JSON.stringify(item));
  const wanted = new Set(keys);
  for (const child of [...parent.children]) if (!wanted.has(builtFrom.get(child))) child.remove();
  keys.forEach((key, place) => {
    const there = parent.children[place];
    if (there && builtFrom.get(there) === key) return;
    const child = build(items[place]);
    builtFrom.set(child, key);
    parent.insertBefore(child, there);
  });
  while (parent.children.length > keys.length) parent.lastElementChild.remove();
}
