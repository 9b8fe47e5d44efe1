//! Our frames against etherparse's and pnet's.

use etherparse::{PacketBuilder, VlanId};
use pnet::packet::ipv4::{self, Ipv4Flags, Ipv4Packet};
use pnet::packet::ipv6::Ipv6Packet;
use pnet::packet::udp::{self, UdpPacket};
use pnet::packet::{Packet, vlan::VlanPacket};
use udpstx::internals::sys::summing::checksum_sum;
use udpstx::internals::wire::frame::{self, HEAD_LEN, IpFlow, Leader, LinkHeader, Template};
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle, Stamp};
use udpstx::internals::wire::{Reject, checksum};

fn built_by_etherparse(ipv6: bool, vlan: bool, payload: &[u8]) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let tagged = || PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(VlanId::try_new(7).unwrap());
    let ip = match (ipv6, vlan) {
        (false, false) => ethernet.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9),
        (false, true) => tagged().ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9),
        (true, false) => ethernet.ipv6([0x20; 16], [0x21; 16], 9),
        (true, true) => tagged().ipv6([0x20; 16], [0x21; 16], 9),
    };
    let mut bytes = Vec::new();
    ip.udp(1000, 2000).write(&mut bytes, payload).unwrap();
    bytes
}

pub fn samples() -> Vec<Vec<u8>> {
    [(false, false), (false, true), (true, false), (true, true)]
        .map(|(ipv6, vlan)| built_by_etherparse(ipv6, vlan, b"a payload"))
        .into()
}

#[test]
fn the_fast_parser_reads_etherparses_frames_with_or_without_padding() {
    for mut bytes in samples() {
        assert_eq!(frame::parse(&bytes, checksum_sum).unwrap().payload, b"a payload");
        assert_eq!(frame::parse(&bytes[..bytes.len() - 1], checksum_sum), Err(Reject::Malformed));
        bytes.extend([0xEE; 9]);
        assert_eq!(frame::parse(&bytes, checksum_sum).unwrap().payload, b"a payload");
    }
}

#[test]
fn a_changed_payload_or_ipv4_header_fails_its_checksum() {
    for mut bytes in samples() {
        *bytes.last_mut().unwrap() ^= 1;
        assert_eq!(frame::parse(&bytes, checksum_sum), Err(Reject::Checksum));
    }
    let mut bytes = built_by_etherparse(false, false, b"x");
    bytes[14 + 8] ^= 1;
    assert_eq!(frame::parse(&bytes, checksum_sum), Err(Reject::Checksum));
}

#[test]
fn only_ipv4_may_leave_the_udp_checksum_out() {
    for (ipv6, at) in [(false, 40), (true, 60)] {
        let mut bytes = built_by_etherparse(ipv6, false, b"x");
        bytes[at..at + 2].fill(0);
        assert_eq!(frame::parse(&bytes, checksum_sum).is_ok(), !ipv6);
    }
}

#[test]
fn an_unfinished_checksum_is_taken_and_named() {
    let mut bytes = built_by_etherparse(false, false, b"a payload");
    let pseudo_header = [&bytes[26..34], &[0, 17], &bytes[38..40]].concat();
    bytes[40..42].copy_from_slice(&(!checksum::of(&pseudo_header)).to_be_bytes());
    assert!(frame::parse(&bytes, checksum_sum).unwrap().unfinished_checksum);
}

#[test]
fn pnet_finds_our_headers_and_checksums_right() {
    let addresses = [("192.0.2.1:1000", "192.0.2.2:2000"), ("[2001:db8::1]:1000", "[2001:db8::2]:2000")];
    for ((local, remote), vlan, len) in addresses
        .into_iter()
        .flat_map(|pair| [(pair, None, 33), (pair, Some(4094), 1222), (pair, None, 8972)])
    {
        let flow = IpFlow {
            local: local.parse().unwrap(),
            remote: remote.parse().unwrap(),
            tos: 46 << 2 | 2,
            hop_limit: 9,
        };
        let template =
            Template::new(&LinkHeader { source: [2; 6], destination: [4; 6], vlan }, &flow).unwrap();
        let payload = Vec::from_iter((0..len).map(|index| index as u8));
        let mut head = [0xEE; HEAD_LEN];
        template.write(&mut head, len, checksum::sum(&payload));
        let bytes = [&head[..template.headers_len()], &payload].concat();

        assert_eq!((&bytes[..6], &bytes[6..12]), (&[4; 6][..], &[2; 6][..]));
        assert_eq!(
            (bytes[12..14] == [0x81, 0])
                .then(|| VlanPacket::new(&bytes[14..]).unwrap().get_vlan_identifier()),
            vlan
        );
        let packet = &bytes[if vlan.is_some() { 18 } else { 14 }..];
        let (datagram, expected) = if flow.local.is_ipv4() {
            let ip = Ipv4Packet::new(packet).unwrap();
            assert_eq!(
                (ip.get_dscp(), ip.get_ecn(), ip.get_ttl(), ip.get_flags()),
                (46, 2, 9, Ipv4Flags::DontFragment)
            );
            assert_eq!(ip.get_checksum(), ipv4::checksum(&ip));
            (
                ip.payload().to_vec(),
                udp::ipv4_checksum(
                    &UdpPacket::new(ip.payload()).unwrap(),
                    &ip.get_source(),
                    &ip.get_destination(),
                ),
            )
        } else {
            let ip = Ipv6Packet::new(packet).unwrap();
            assert_eq!((ip.get_traffic_class(), ip.get_hop_limit()), (flow.tos, 9));
            (
                ip.payload().to_vec(),
                udp::ipv6_checksum(
                    &UdpPacket::new(ip.payload()).unwrap(),
                    &ip.get_source(),
                    &ip.get_destination(),
                ),
            )
        };
        let datagram = UdpPacket::new(&datagram).unwrap();
        assert_eq!(
            (datagram.get_source(), datagram.get_destination(), datagram.get_checksum()),
            (1000, 2000, expected)
        );
        assert_eq!((usize::from(datagram.get_length()), datagram.payload()), (8 + len, &payload[..]));
        assert_eq!(frame::parse(&bytes, checksum_sum).unwrap().tos & 3, 2);
    }
}

#[test]
fn a_stencil_gives_each_frame_of_a_burst_as_if_built_alone() {
    let addresses = [("192.0.2.1:1000", "192.0.2.2:2000"), ("[2001:db8::1]:1000", "[2001:db8::2]:2000")];
    for ((local, remote), vlan) in addresses.into_iter().flat_map(|pair| [(pair, None), (pair, Some(7))]) {
        let flow =
            IpFlow { local: local.parse().unwrap(), remote: remote.parse().unwrap(), tos: 0, hop_limit: 9 };
        let template = Template::new(&LinkHeader { vlan, ..LinkHeader::default() }, &flow).unwrap();
        for header_checksum in [false, true] {
            // Across the sequence number's wrap, and through every value of the checksum.
            let first =
                Load { sequence: u32::MAX - 9, payload_len: 1202, sent: Stamp(12_345), ..Load::default() };
            let burst = LoadBurst::new(&first, 66_000, LoadStyle { header_checksum, random_payload: false });
            let stencil = template.stencil(&burst);
            for index in 0..burst.count {
                let [mut stencilled, mut alone] = [[0xEE; HEAD_LEN]; 2];
                stencil.write(&mut stencilled, index);
                template.write_load(&mut alone, &burst, index, 0);
                assert_eq!(stencilled, alone, "{index}");
            }
        }
    }
}

#[test]
fn a_leader_is_followed_by_its_bursts_frames_and_by_none_with_a_changed_byte() {
    for (ipv6, vlan) in [(false, false), (false, true), (true, false), (true, true)] {
        // The sequence number wraps, and each frame has a filler of its own.
        let first = Load { sequence: u32::MAX - 1, payload_len: 101, sent: Stamp(12_345), ..Load::default() };
        let burst = LoadBurst::new(&first, 4, LoadStyle::default());
        let frame_of = |index: u32| {
            built_by_etherparse(ipv6, vlan, &[&burst.header(index)[..], &[index as u8; 69]].concat())
        };
        let leading = frame_of(0);
        let leader = Leader::new(&leading, &frame::parse(&leading, checksum_sum).unwrap()).unwrap();
        for distance in 1..burst.count {
            let follows = |frame: &[u8]| leader.is_followed_by(frame, distance, checksum::sum);
            let frame = frame_of(distance);
            assert!(follows(&frame));
            assert!(!follows(&frame_of(distance + 1)) && !follows(&frame[..frame.len() - 1]));
            for at in 0..frame.len() {
                let mut changed = frame.clone();
                changed[at] ^= 0x10;
                assert!(!follows(&changed), "byte {at}");
            }
        }
    }
}
