//! The results as a picture: one panel for each measure, against capacity.

use std::error::Error;

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::report::measure;
use super::{SimPolicy, belady};
use crate::policy::{self, Goal};
use crate::shadow::Score;
use crate::units::format_size;

const WIDTH: u32 = 980;
const LEGEND_WIDTH: u32 = 140;
const TITLE_HEIGHT: u32 = 80;
const PANEL_HEIGHT: u32 = 460;

/// More would not be told apart, least of all by colour-blind readers. So lines differ by marker
/// too, and the markers of different lines stand at different capacities.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 60, 0),
    RGBColor(110, 60, 160),
];
const MARKERS: [&[Point]; 5] = [
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -6), (5, 4), (-5, 4)],
    &[(0, -6), (6, 0), (0, 6), (-6, 0)],
    &[(0, 6), (5, -4), (-5, -4)],
    &[(-2, -5), (2, -5), (5, -2), (5, 2), (2, 5), (-2, 5), (-5, 2), (-5, -2)],
];
const MARKER_EVERY: usize = 4;

type Point = (i32, i32);
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T = ()> = Result<T, Box<dyn Error>>;

/// A policy looks the same in every plot.
struct Style {
    number: usize,
    line: ShapeStyle,
    is_dashed: bool,
    fill: RGBColor,
}

impl Style {
    fn of(name: &str) -> Self {
        let number = SimPolicy::all().iter().position(|it| it.name() == name).unwrap_or(0);
        let is_reference = [policy::NONE.name, belady::NAME].contains(&name);
        let colour = match name {
            _ if is_reference => RGBColor(130, 130, 130),
            _ if name == policy::AUTO.name => BLACK,
            _ => COLOURS[number % COLOURS.len()],
        };
        let is_late = number > COLOURS.len();
        Self {
            number,
            line: colour.stroke_width(2),
            is_dashed: is_reference || is_late,
            fill: if is_late { WHITE } else { colour },
        }
    }

    fn draw(&self, area: &Area<'_>, points: &[Point], marked: &[Point]) -> Drawn {
        match self.is_dashed {
            true => area.draw(&DashedPathElement::new(points.to_vec(), 7, 4, self.line))?,
            false => area.draw(&PathElement::new(points, self.line))?,
        }
        for (x, y) in marked {
            let marker = MARKERS[self.number % MARKERS.len()];
            let corners: Vec<Point> = marker.iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
            let outline = [&corners[..], &corners[..2]].concat();
            area.draw(&Polygon::new(corners, self.fill))?;
            area.draw(&PathElement::new(outline, self.line.stroke_width(1)))?;
        }
        Ok(())
    }
}

/// `scores` is by policy and then by capacity. `notes` stand below the title.
pub(crate) fn svg(scores: &[Score], title: &str, notes: &[String]) -> Drawn<String> {
    let mut text = String::new();
    let root = SVGBackend::with_string(&mut text, (WIDTH, TITLE_HEIGHT + 3 * PANEL_HEIGHT))
        .into_drawing_area();
    root.fill(&WHITE)?;
    root.draw(&Text::new(title, (20, 10), ("sans-serif", 24)))?;
    for (line, note) in (0..).zip(notes) {
        root.draw(&Text::new(note.as_str(), (20, 40 + 18 * line), ("sans-serif", 16)))?;
    }
    let lines: Vec<&[Score]> = scores.chunk_by(|a, b| a.policy == b.policy).collect();
    let panels = root.split_vertically(TITLE_HEIGHT).1.split_evenly((3, 1));
    for (area, goal) in panels.iter().zip(Goal::ALL) {
        panel(&root, area, &lines, goal)?;
    }
    root.present()?;
    drop((panels, root));
    Ok(text)
}

fn panel(root: &Area<'_>, area: &Area<'_>, lines: &[&[Score]], goal: Goal) -> Drawn {
    // The axis is the logarithm itself, so that its ticks fall on powers of two.
    let x = |score: &Score| (score.capacity.max(1) as f64).log2();
    let y = |score: &Score| score.by(goal) * if goal == Goal::Latency { 1.0 } else { 100.0 };
    let all = || lines.iter().flat_map(|line| line.iter());
    let (left, right) = (all().map(x).fold(f64::MAX, f64::min), all().map(x).fold(0.0, f64::max));
    let top = all().map(y).fold(0.001, f64::max);
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(LEGEND_WIDTH)
        .x_label_area_size(50)
        .y_label_area_size(70)
        .build_cartesian_2d(left - 0.1..right + 0.1, 0.0..top * 1.04)?;
    let unit = ["% of requests", "% of bytes", "ms, mean"][goal as usize];
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .label_style(("sans-serif", 16))
        .x_labels(((right - left) as usize + 2).clamp(3, 11))
        .x_label_formatter(&|bits| format_size(bits.exp2().round() as u64))
        .y_label_formatter(&|value| format!("{}", (value * 1e4).round() / 1e4))
        .x_desc("capacity (bytes, logarithmic)")
        .y_desc(format!("{} ({unit})", measure(goal)))
        .draw()?;

    // The legend is in the order of the lines, worst at the top.
    let mut lines = lines.to_vec();
    let total = |line: &[Score]| line.iter().map(y).sum::<f64>();
    lines.sort_by(|a, b| total(b).total_cmp(&total(a)));
    for (place, line) in (0..).zip(lines) {
        let style = Style::of(line[0].policy);
        let points: Vec<Point> =
            line.iter().map(|score| chart.backend_coord(&(x(score), y(score)))).collect();
        let every = if points.len() > 2 * MARKER_EVERY { MARKER_EVERY } else { 1 };
        let marked = points.iter().copied().skip(style.number % every).step_by(every);
        style.draw(root, &points, &Vec::from_iter(marked))?;

        let (x, y) =
            ((WIDTH - LEGEND_WIDTH) as i32 + 12, area.get_base_pixel().1 + 22 + 22 * place);
        style.draw(root, &[(x, y), (x + 44, y)], &[(x + 22, y)])?;
        root.draw(&Text::new(line[0].policy, (x + 52, y - 6), ("sans-serif", 17)))?;
    }
    Ok(())
}
