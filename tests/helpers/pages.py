"""Read a report without a browser."""

import json
from html.parser import HTMLParser


class Page(HTMLParser):
    """Its `tags`, its visible `texts`, its `links`, and the `data` of its charts and its search."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links, self.data, self._open = set(), [], [], [], (None, {})
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self._open = tag, dict(attributes)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_endtag(self, tag):
        self._open = None, {}

    def handle_data(self, data):
        tag, attributes = self._open
        if attributes.get("type") == "application/json":
            self.data.append(json.loads(data))
        elif tag not in ("script", "style") and data.strip():
            self.texts.append(" ".join(data.split()))

    @property
    def entries(self):
        (entries,) = (data for data in self.data if isinstance(data, list))
        return entries

    def charts(self, kind):
        return [data for data in self.data if isinstance(data, dict) and data["type"] == kind]
