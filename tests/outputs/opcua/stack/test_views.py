import pytest
from asyncua import ua

from gateway.outputs.opcua.stack import limits
from tests.support.opcua import ask, node

Ids, Direction = ua.ObjectIds, ua.BrowseDirection


def describe(identifier, direction=Direction.Forward, kind=Ids.HierarchicalReferences, subtypes=True, classes=0):
    return ua.BrowseDescription(ua.NodeId(identifier, 2), direction, ua.NodeId(kind), subtypes, classes, 63)


async def browse(client, *descriptions, most=0):
    request = ua.BrowseRequest()
    return (await ask(client, request, NodesToBrowse=list(descriptions), RequestedMaxReferencesPerNode=most)).Results


def names(result):
    return [reference.BrowseName.Name for reference in result.References]


async def test_filters(client):
    methods, parents, exact, unknown, no_type = await browse(
        client,
        describe("air1", classes=ua.NodeClass.Method),
        describe("air1", Direction.Inverse),
        describe("air1", subtypes=False),
        describe("air9"),
        describe("air1", kind=Ids.Server),
    )
    assert names(methods) == ["reset_totals", "factory_reset"]
    assert names(parents) == ["DeviceSet", "Server"]
    assert names(exact) == []
    assert (unknown.StatusCode.name, no_type.StatusCode.name) == ("BadNodeIdUnknown", "BadReferenceTypeIdInvalid")


async def test_continuation_points(client):
    async def browse_next(token, release=False):
        request = ua.BrowseNextRequest()
        return (
            await ask(client, request, ContinuationPoints=[token], ReleaseContinuationPoints=release)
        ).Parameters.Results[0]

    (whole,), pages = await browse(client, describe("air1")), await browse(client, describe("air1"), most=4)
    while token := pages[-1].ContinuationPoint:
        pages.append(await browse_next(token))
    assert [name for page in pages for name in names(page)] == names(whole)
    assert (await browse_next(pages[0].ContinuationPoint)).StatusCode.name == "BadContinuationPointInvalid"
    (page,) = await browse(client, describe("air1"), most=4)
    assert names(await browse_next(page.ContinuationPoint, release=True)) == []


async def test_a_large_response_is_cut_into_pages(client, monkeypatch):
    monkeypatch.setattr(limits, "REFERENCES_PER_RESPONSE", 8)
    first, second = await browse(client, describe("air1/Settings"), describe("air1/Settings"))
    assert (len(first.References), len(second.References)) == (6, 2) and second.ContinuationPoint


async def test_a_path_that_leads_nowhere(client):
    with pytest.raises(ua.uaerrors.BadNoMatch):
        await node(client, "air1").get_child(["2:Settings", "2:colour"])


async def test_index_ranges_and_attributes(client):
    def wanted(index_range=None, attribute=ua.AttributeIds.Value):
        return ua.ReadValueId(ua.NodeId("air1.pulse_volume/AllowedValues", 2), attribute, index_range)

    reads = [wanted("1:2"), wanted("9"), wanted("2:1"), wanted(attribute=ua.AttributeIds.Executable)]
    results = (await ask(client, ua.ReadRequest(), NodesToRead=reads)).Results
    assert results[0].Value.Value == [100, 1000]
    statuses = ["Good", "BadIndexRangeNoData", "BadIndexRangeInvalid", "BadAttributeIdInvalid"]
    assert [each.StatusCode.name for each in results] == statuses


async def test_the_published_operation_limits_are_enforced(client):
    limit = await client.get_node(Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse).read_value()
    assert len(await browse(client, *[describe("air1.flow_rate")] * limit)) == limit
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        await browse(client, *[describe("air1")] * (limit + 1))
    with pytest.raises(ua.uaerrors.BadNothingToDo):
        await browse(client)


async def test_a_client_can_load_the_type_definitions(client):
    assert "DeviceHealthEnumeration" in await client.load_data_type_definitions(overwrite_existing=True)


async def test_a_registered_node_is_read_like_any_other(client):
    (registered,) = await client.register_nodes([node(client, "air1.alarm_high")])
    assert await registered.read_value() == 500
    await client.unregister_nodes([registered])
