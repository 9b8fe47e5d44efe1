use netlink_packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoKind, InfoPortData, InfoVlan,
    LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, VlanProtocol,
};
use udpstx::internals::datapath::topology::Egress;
use udpstx::internals::sys::cpu::parse_list;
use udpstx::internals::sys::netlink::{Device, device};

/// A device as the kernel would announce it.
fn announced(index: u32, relation: Option<LinkAttribute>, info: Vec<LinkInfo>) -> Device {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.header.flags = LinkFlags::LowerUp;
    link.header.link_layer_type = LinkLayerType::Ether;
    link.attributes = vec![
        LinkAttribute::IfName(format!("dev{index}")),
        LinkAttribute::Address(vec![index as u8; 6]),
        LinkAttribute::LinkInfo(info),
    ];
    link.attributes.extend(relation);
    device(&link)
}

fn vlan(index: u32, parent: u32, protocol: VlanProtocol) -> Device {
    let data = InfoData::Vlan(vec![InfoVlan::Protocol(protocol), InfoVlan::Id(100)]);
    announced(
        index,
        Some(LinkAttribute::Link(parent)),
        vec![LinkInfo::Kind(InfoKind::Vlan), LinkInfo::Data(data)],
    )
}

fn member(index: u32, state: BondPortState) -> Device {
    announced(
        index,
        Some(LinkAttribute::Controller(5)),
        vec![LinkInfo::PortData(InfoPortData::BondPort(vec![InfoBondPort::BondPortState(state)]))],
    )
}

fn host() -> Vec<Device> {
    vec![
        announced(1, None, Vec::new()),
        member(2, BondPortState::Active),
        member(3, BondPortState::Backup),
        Device { up: false, ..member(4, BondPortState::Active) },
        announced(5, None, vec![LinkInfo::Kind(InfoKind::Bond)]),
        vlan(6, 1, VlanProtocol::Ieee8021Q),
        vlan(7, 5, VlanProtocol::Ieee8021Q),
        vlan(8, 6, VlanProtocol::Ieee8021Q),
        vlan(9, 1, VlanProtocol::Ieee8021Ad),
    ]
}

#[test]
fn vlans_and_bonds_resolve_to_a_tag_a_source_and_the_ports_beneath() {
    let devices = host();
    let resolve = |index| {
        let egress = Egress::of(&devices, index).unwrap();
        (
            egress.source[0],
            egress.vlan,
            egress.ports.len(),
            egress.active_ports().map(|port| port.index).collect::<Vec<_>>(),
        )
    };
    assert_eq!(
        [1, 5, 6, 7].map(resolve),
        [
            (1, None, 1, vec![1]),
            (5, None, 3, vec![2]),
            (6, Some(100), 1, vec![1]),
            (7, Some(100), 3, vec![2])
        ]
    );
}

#[test]
fn what_raw_frames_cannot_stand_in_for_is_named() {
    let reasons = [8, 9, 10].map(|index| Egress::of(&host(), index).unwrap_err());
    assert_eq!(reasons, ["dev8 has two VLAN tags", "dev9 is not an Ethernet device", "device 10 is gone"]);
}

#[test]
fn a_nodes_processors_are_read_from_the_kernels_list() {
    assert_eq!(parse_list("0-2,8,10-11\n"), [0, 1, 2, 8, 10, 11]);
}

#[test]
fn in_a_balancing_bond_each_flow_keeps_to_one_member_and_its_address() {
    for (mode, expected) in [
        (BondMode::BalanceAlb, [(2, vec![2]), (3, vec![3])]),
        (BondMode::BalanceTlb, [(2, vec![2]), (3, vec![3])]),
        (BondMode::Ieee8023Ad, [(5, vec![2, 3]), (5, vec![2, 3])]),
    ] {
        let bond =
            vec![LinkInfo::Kind(InfoKind::Bond), LinkInfo::Data(InfoData::Bond(vec![InfoBond::Mode(mode)]))];
        let devices =
            [member(2, BondPortState::Active), member(3, BondPortState::Active), announced(5, None, bond)];
        let egress = Egress::of(&devices, 5).unwrap();
        assert_eq!(
            [0, 1].map(|flow| egress.for_flow(flow)).map(|(source, ports)| (source[0], ports)),
            expected
        );
    }
}
