"""A WFS of points, in the manner of GeoServer (2.0) or QGIS Server (1.1), with set faults."""

import itertools
import json
import operator
import re
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import httpx2

from parcelmesh.cache.sources.opening import remote_service

HOME = "http://maps.test/geoserver/ows"
URN = "urn:ogc:def:crs:EPSG::4326"
NAMESPACES = 'xmlns:gml="http://www.opengis.net/gml/3.2" xmlns:t="urn:t" xmlns:xsi="urn:xsi"'
SCHEMA = """<schema><element name="spots" type="t:spotsType"/><complexType name="spotsType">
<complexContent><extension base="gml:AbstractFeatureType"><sequence>
<element name="geom" type="gml:PointPropertyType"/>
<element name="name" type="xsd:string"/><element name="n" type="xsd:int"/>
</sequence></extension></complexContent></complexType></schema>"""
COMPARISONS = {
    "EqualTo": operator.eq,
    "NotEqualTo": operator.ne,
    "LessThan": operator.lt,
    "LessThanOrEqualTo": operator.le,
    "GreaterThan": operator.gt,
    "GreaterThanOrEqualTo": operator.ge,
}


def report(text, code="NoApplicableCode"):
    return (
        '<ows:ExceptionReport xmlns:ows="http://www.opengis.net/ows/1.1">'
        f'<ows:Exception exceptionCode="{code}"><ows:ExceptionText>{text}</ows:ExceptionText>'
        "</ows:Exception></ows:ExceptionReport>"
    )


@dataclass
class ScriptedWfs:
    spots: list
    """Each has `x`, `y`, `name` and a unique `n`."""
    version: str = "2.0.0"
    crs: str = URN
    extent: str = "-180 -90,180 90"
    label: str | None = None
    reads_north_first: bool = True
    writes_north_first: bool = True
    json_decimals: int | None = None
    cap: int = 10**6
    has_key: bool = True
    spoil: object = None
    """Takes the text of a feature collection, and gives the response instead."""
    requests: list = field(default_factory=list)
    _serials: object = field(default_factory=itertools.count)

    def service(self, url=HOME):
        client = httpx2.AsyncClient(transport=httpx2.MockTransport(self.handle))
        return remote_service(client, httpx2.URL(url))

    def handle(self, request):
        assert request.url.host == "maps.test"
        asked = {name.upper(): value for name, value in request.url.params.multi_items()}
        assert len(asked) == len(request.url.params.multi_items())
        self.requests.append(asked)
        match asked.get("REQUEST"):
            case "GetCapabilities":
                return httpx2.Response(200, text=self._capabilities())
            case "DescribeFeatureType":
                return httpx2.Response(200, text=SCHEMA)
            case "GetFeature":
                return self._get_feature(asked)
        return httpx2.Response(200, text=report("No service", "MissingParameterValue"))

    def _capabilities(self):
        low, high = self.extent.split(",")
        formats = "" if self.json_decimals is None else "<Format>application/json</Format>"
        types = "".join(
            f"<FeatureType><Name>t:{name}</Name><DefaultCRS>{self.crs}</DefaultCRS>"
            f"<OutputFormats>{formats}</OutputFormats><WGS84BoundingBox><LowerCorner>{low}"
            f"</LowerCorner><UpperCorner>{high}</UpperCorner></WGS84BoundingBox></FeatureType>"
            for name in ("spots", "others")
        )
        names = [*COMPARISONS, "Null"]
        operators = "".join(f'<ComparisonOperator name="PropertyIs{x}"/>' for x in names)
        return (
            f'<WFS_Capabilities version="{self.version}">'
            '<Operation name="GetFeature"><Get href="http://elsewhere.test/wfs"/></Operation>'
            f"{types}<LogicalOperators/>{operators}</WFS_Capabilities>"
        )

    def _get_feature(self, asked):
        assert len(asked.keys() & {"BBOX", "FILTER", "CQL_FILTER", "RESOURCEID"}) <= 1
        if "STARTINDEX" in asked and "SORTBY" not in asked and not self.has_key:
            return httpx2.Response(400, text=report("Cannot do natural order without a key"))
        spots = [spot for spot in self.spots if self._matches(spot, asked)]
        start, matched = int(asked.get("STARTINDEX", 0)), min(len(spots), self.cap)
        limit = int(asked.get("COUNT") or asked.get("MAXFEATURES") or self.cap)
        page = [] if "RESULTTYPE" in asked else spots[start : start + min(limit, self.cap)]
        if "OUTPUTFORMAT" in asked:
            text = json.dumps({"features": list(map(self._json, page)), "totalFeatures": matched})
        else:
            counts = f'numberMatched="{matched}" numberReturned="{len(page)}"'
            if self.version == "1.1.0":
                counts = f'numberOfFeatures="{matched}"' if "RESULTTYPE" in asked else ""
            members = "".join(map(self._gml, page))
            text = f"<FeatureCollection {NAMESPACES} {counts}>{members}</FeatureCollection>"
        return self.spoil(text) if self.spoil else httpx2.Response(200, text=text)

    def _matches(self, spot, asked):
        if "FILTER" in asked:
            return self._passes(spot, ElementTree.fromstring(asked["FILTER"])[0])
        if "CQL_FILTER" in asked:
            cql = re.fullmatch(r'\(?n<(\d+)(\) AND BBOX\("geom",(.*)\))?', asked["CQL_FILTER"])
            in_box = not cql[3] or self._inside(spot, cql[3].split(",")[:4])
            return spot["n"] < int(cql[1]) and in_box
        if "BBOX" in asked:
            return self._inside(spot, asked["BBOX"].split(",")[:4])
        return asked.get("RESOURCEID") in (None, self._id(spot))

    def _passes(self, spot, test):
        name = test.tag.rpartition("}")[2].removeprefix("PropertyIs")
        if name in ("And", "Or"):
            return (all if name == "And" else any)(self._passes(spot, part) for part in test)
        if name == "BBOX":
            return self._inside(spot, " ".join(corner.text for corner in test[1]).split())
        value = spot[test[0].text]
        return value is not None and COMPARISONS[name](value, type(value)(test[1].text))

    def _inside(self, spot, corners):
        a, b = (spot["y"], spot["x"]) if self.reads_north_first else (spot["x"], spot["y"])
        low_a, low_b, high_a, high_b = map(float, corners)
        return low_a <= a <= high_a and low_b <= b <= high_b

    def _id(self, spot):
        return f"spots.{spot['n']}" if self.has_key else f"spots.fid--4a_1b_{next(self._serials):x}"

    def _json(self, spot):
        position = [round(spot[axis], self.json_decimals) for axis in "xy"]
        return {
            "type": "Feature",
            "id": self._id(spot),
            "geometry": {"type": "Point", "coordinates": position},
            "geometry_name": "geom",
            "properties": {"name": spot["name"], "n": spot["n"]},
        }

    def _gml(self, spot):
        position = " ".join(str(spot[axis]) for axis in ("yx" if self.writes_north_first else "xy"))
        name = "" if spot["name"] is None else f"<t:name>{escape(spot['name'])}</t:name>"
        holder = "member" if self.version == "2.0.0" else "gml:featureMember"
        return (
            f'<{holder}><t:spots gml:id="{self._id(spot)}"><gml:boundedBy/><t:geom>'
            f'<gml:Point srsName="{self.label or self.crs}"><gml:pos>{position}</gml:pos>'
            f"</gml:Point></t:geom>{name}<t:n>{spot['n']}</t:n></t:spots></{holder}>"
        )
