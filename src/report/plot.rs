//! A line plot as inline SVG. All of its words are ours, never a user's.

use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;

use super::rounded;

const COLOURS: [RGBColor; 3] =
    [RGBColor(0x1F, 0x6F, 0xEB), RGBColor(0xD9, 0x77, 0x06), RGBColor(0x1A, 0x7F, 0x37)];
const GRID: RGBColor = RGBColor(0xE5, 0xE9, 0xF0);
const SHADE: RGBAColor = RGBAColor(0x55, 0x60, 0x70, 0.08);
const FONT: (&str, u32) = ("sans-serif", 16);
/// Above the highest value, as a share of it. The stretches' names stand there.
const HEADROOM: f64 = 0.2;

pub struct Series {
    pub name: &'static str,
    pub lines: Vec<Vec<(f64, f64)>>,
}

impl Series {
    pub fn has_points(&self) -> bool {
        self.lines.iter().any(|line| !line.is_empty())
    }
}

/// A named part of the horizontal axis.
pub struct Stretch {
    pub name: String,
    pub range: Range<f64>,
}

#[derive(Clone, Copy)]
pub struct Plot<'a> {
    pub caption: &'a str,
    pub x_title: &'a str,
    pub y_title: &'a str,
    pub x_label: &'a dyn Fn(f64) -> String,
    pub stretches: &'a [Stretch],
    pub size: (u32, u32),
}

fn plain(value: f64) -> String {
    rounded(value, 4).to_string()
}

impl Plot<'_> {
    /// Two of these fit side by side.
    pub const HALF: Self =
        Self { caption: "", x_title: "", y_title: "", x_label: &plain, stretches: &[], size: (470, 230) };
    pub const WHOLE: Self = Self { size: (960, 270), ..Self::HALF };

    fn ranges(&self, series: &[Series]) -> (Range<f64>, f64) {
        let points = || series.iter().flat_map(|each| &each.lines).flatten();
        let edges = self.stretches.iter().flat_map(|stretch| [stretch.range.start, stretch.range.end]);
        let xs = || points().map(|&(x, _)| x).chain(edges.clone());
        let start = xs().reduce(f64::min).unwrap_or(0.0);
        let end = xs().fold(start, f64::max);
        let top = points().map(|&(_, y)| y).fold(0.01, f64::max) * (1.0 + HEADROOM);
        (if end > start { start..end } else { start - 1.0..end + 1.0 }, top)
    }

    fn svg(&self, series: &[Series]) -> Result<String> {
        let (span, top) = self.ranges(series);
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, self.size).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(8)
                .margin_right(36)
                .x_label_area_size(42)
                .y_label_area_size(64)
                .build_cartesian_2d(span, 0.0..top)?;
            chart
                .configure_mesh()
                .x_labels(self.size.0 as usize / 90)
                .y_labels(6)
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style(FONT)
                .x_desc(self.x_title)
                .y_desc(self.y_title)
                .x_label_formatter(&|&x| (self.x_label)(x))
                .y_label_formatter(&|&y| plain(y))
                .draw()?;
            for (index, Stretch { name, range }) in self.stretches.iter().enumerate() {
                if index % 2 == 1 {
                    chart.draw_series([Rectangle::new(
                        [(range.start, 0.0), (range.end, top)],
                        SHADE.filled(),
                    )])?;
                }
                chart.draw_series([
                    EmptyElement::at((range.start, top)) + Text::new(name.clone(), (5, 4), FONT)
                ])?;
            }
            for (each, colour) in series.iter().zip(COLOURS) {
                for line in &each.lines {
                    chart.draw_series(LineSeries::new(line.iter().copied(), colour.stroke_width(2)))?;
                    if let [only] = line[..] {
                        chart.draw_series([Circle::new(only, 4, colour.filled())])?;
                    }
                }
            }
            area.present()?;
        }
        Ok(svg)
    }

    pub fn draw(&self, series: &[Series]) -> Result<String> {
        let entry = |(each, RGBColor(red, green, blue)): (&Series, RGBColor)| {
            format!(" <span style=\"color:rgb({red},{green},{blue})\">&#9644; {}</span>", each.name)
        };
        let legend: String =
            series.iter().zip(COLOURS).filter(|(each, _)| each.has_points()).map(entry).collect();
        Ok(format!("<figure><figcaption>{}{legend}</figcaption>{}</figure>", self.caption, self.svg(series)?))
    }
}
